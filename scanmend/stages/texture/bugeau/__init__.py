"""This package implements the unifying framework of Bugeau, Bertalmío, Caselles and Sapiro."""
