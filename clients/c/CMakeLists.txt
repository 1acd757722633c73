# kalmanrt export car.onnx --format c -o car_c
# cmake -B build -DMODEL_DIR=/path/to/car_c && cmake --build build
cmake_minimum_required(VERSION 3.20)
project(kalmanrt_loop C)

set(MODEL_DIR "${CMAKE_SOURCE_DIR}/model" CACHE PATH "The folder from kalmanrt export --format c")
file(GLOB headers "${MODEL_DIR}/*.h")
if(NOT headers)
  message(FATAL_ERROR "No model in ${MODEL_DIR}. Run: kalmanrt export MODEL.onnx --format c -o ${MODEL_DIR}")
endif()
list(GET headers 0 header)
cmake_path(GET header STEM first)
set(MODEL "${first}" CACHE STRING "The model's name")
string(TOUPPER "${MODEL}" upper)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

add_executable(loop loop.c "${MODEL_DIR}/${MODEL}.c")
set_target_properties(loop PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
target_include_directories(loop PRIVATE "${MODEL_DIR}")
target_compile_definitions(loop PRIVATE MODEL=${MODEL} MODEL_UPPER=${upper})
target_link_libraries(loop PRIVATE m)
