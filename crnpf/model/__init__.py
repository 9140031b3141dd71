"""A checked model: expression trees, and the laws that they make up. It reads no file."""
