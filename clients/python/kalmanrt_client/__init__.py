"""A client for the kalmanrt service."""

from kalmanrt_client.client import Client
from kalmanrt_client.messages import ClientError, Estimate, Reading, RefusedError

__all__ = ["Client", "ClientError", "Estimate", "Reading", "RefusedError"]
