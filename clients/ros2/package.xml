<?xml version="1.0"?>
<package format="3">
  <name>kalmanrt_ros</name>
  <version>0.3.0</version>
  <description>Launches a kalmanrt model as a node that publishes nav_msgs/Odometry.</description>
  <!-- ament demands an address. This one is reserved, and reaches nobody. -->
  <maintainer email="kalmanrt@example.invalid">kalmanrt</maintainer>
  <license>MIT</license>

  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>launch_xml</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
