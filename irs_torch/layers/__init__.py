"""The paper's two steps as modules, and the tensor algebra under them."""
