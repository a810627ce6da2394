"""One file or folder for each name that `Options.methods` takes."""
