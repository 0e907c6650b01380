"""The Kheperax maze (Grillotti and Cully, 2023): a two-wheeled robot with three lasers."""
