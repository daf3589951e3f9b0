"""The file formats: text, Excel, MATLAB and NumPy."""
