"""The one judge of every success, and the measurements that it asks for."""
