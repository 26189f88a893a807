"""What is built on the core: file readers, collections, evaluation, sharding and the commands."""
