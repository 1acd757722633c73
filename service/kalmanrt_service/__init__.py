"""Models served over WebSocket and HTTP."""
