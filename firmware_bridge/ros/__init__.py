"""ROS's `sensor_msgs/BatteryState`, and a node of the robot's own rclpy."""
