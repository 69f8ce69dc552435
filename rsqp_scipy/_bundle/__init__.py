"""The last stage: a proximal bundle method for functions that have kinks but are smooth up close."""
