"""What a plan is to achieve: measures of a structure's dose, and goals on them."""
