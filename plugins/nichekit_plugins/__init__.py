"""The built-in competitions, reproduction operators, encoders and metrics."""
