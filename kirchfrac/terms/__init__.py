"""The further terms of the equation: each gives its force on the stages of a step, and the derivative of that."""
