"""What the user holds. Pickles name the classes here, so their paths never change."""
