"""The filtering equations, solved on a finite set of hidden states that follows the mass."""
