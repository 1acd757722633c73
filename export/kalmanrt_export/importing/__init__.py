"""Checkpoints from the research code of KalmanNet, RTSNet and Recursive KalmanNet."""
