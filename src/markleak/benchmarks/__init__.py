"""Measurements of the attacks' accuracy and cost, on photographs that the user gives."""
