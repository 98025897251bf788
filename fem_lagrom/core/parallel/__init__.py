"""Work that is shared among threads and among MPI ranks."""
