"""Reading and writing images, and datasets over folders of them."""
