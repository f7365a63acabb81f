"""What a plan says about itself: routes, figures, comparisons and advice."""
