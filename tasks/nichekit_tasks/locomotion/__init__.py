"""Makes tasks of simulated robots: any of Brax or MuJoCo Playground, and six bundled ones."""
