"""Reading and writing files. What a reader infers or drops, it reports through ``note``."""
