"""How often a default fit is right on the records that real plants give."""
