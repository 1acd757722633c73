<launch>
  <arg name="model" description="A .onnx or .so file."/>
  <arg name="map" description="The map file, whose fields name the topics."/>
  <arg name="output" default="odometry/filtered" description="The topic for nav_msgs/Odometry."/>
  <arg name="max_delay" default="0.2" description="The seconds by which a message may be late."/>
  <arg name="use_sim_time" default="false"/>

  <node pkg="kalmanrt_ros" exec="filter" name="kalmanrt" output="screen"
        args="'$(var model)' ros2:// --map '$(var map)' -o ros2://$(var output) --max-delay $(var max_delay)">
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
</launch>
