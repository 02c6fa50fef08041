"""Problems as text: finding, reading and writing problem files."""
