"""Probability laws: their interface, the closed forms, and what each numerical law states."""
