"""What a process is: `Diffusion`, its domain and parameters, and the catalogue."""
