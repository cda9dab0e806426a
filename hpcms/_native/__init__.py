"""Compiled hot loops. They take arrays and scalars, check nothing and never communicate."""
