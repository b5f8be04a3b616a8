"""PSS/E's .raw and .rawx files, and the IEEE common format, which has a part of their records."""
