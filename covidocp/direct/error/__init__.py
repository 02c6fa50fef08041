"""How wrong an iterate is, and the mesh that mends it."""
