"""What every layer uses: records, metrics, random numbers, warnings, compiling and files."""
