"""What `jaxmarket check` runs. It uses the public interface alone, and needs no files and nothing that reads them."""
