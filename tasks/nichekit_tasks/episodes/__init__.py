"""Tasks whose evaluation is an episode: a policy acts in a JAX environment, step by step."""
