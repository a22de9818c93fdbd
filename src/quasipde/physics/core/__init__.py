"""What the methods see. A linear equation is B^H C B w = b, with a symbol B, a coefficient C and a loading b."""
