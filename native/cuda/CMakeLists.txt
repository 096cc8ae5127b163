add_library(cuda_device STATIC absent.cc)
target_link_libraries(cuda_device PUBLIC core)
