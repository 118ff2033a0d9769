"""Result classes. Pickles name the classes here, so their paths never change."""
