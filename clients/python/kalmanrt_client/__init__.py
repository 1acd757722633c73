"""Clients for the kalmanrt service, which reconnect and resend unseen by their callers."""

from kalmanrt_client.async_client import AsyncClient
from kalmanrt_client.client import Client
from kalmanrt_client.messages import ClientError, Estimate, Reading, RefusedError

__all__ = ["AsyncClient", "Client", "ClientError", "Estimate", "Reading", "RefusedError"]
