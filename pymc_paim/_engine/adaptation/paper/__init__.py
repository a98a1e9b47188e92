"""This package holds the adaptation rule of Martino, Elvira, Luengo and Louzada."""
