"""Read and write files: landmark readers and writers, results and checkpoints."""
