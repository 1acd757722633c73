"""From a system file to differentiable motion and sensor models."""
