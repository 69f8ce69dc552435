"""The test problems and their sources. These modules do not depend on the harness or on the suites."""
