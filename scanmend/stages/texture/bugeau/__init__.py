"""Bugeau, Bertalmío, Caselles and Sapiro's unifying framework."""
