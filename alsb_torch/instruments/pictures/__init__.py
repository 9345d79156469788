"""Pictures: reading and sampling image files, solving any real picture, and writing it."""
