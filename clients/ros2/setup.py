from setuptools import setup

setup(
    name="kalmanrt_ros",
    version="0.3.0",
    packages=["kalmanrt_ros"],
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/kalmanrt_ros"]),
        ("share/kalmanrt_ros", ["package.xml"]),
        ("share/kalmanrt_ros/launch", ["launch/filter.launch.xml"]),
    ],
    entry_points={"console_scripts": ["filter = kalmanrt_ros:main"]},
)
