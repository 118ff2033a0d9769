"""From a formula and a table to checked arrays. The only place with patsy."""
