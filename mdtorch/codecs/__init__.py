"""The schemes, and what they share: the base class, rate control, weights and the registry."""
