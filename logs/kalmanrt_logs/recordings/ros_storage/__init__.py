"""The files that hold ROS messages. Each is read from start to end in flat memory, and on past any damage."""
