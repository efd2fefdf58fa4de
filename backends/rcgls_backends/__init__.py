"""How a matrix is stored and multiplied. Private to rcgls-gpu: any name here may change."""
