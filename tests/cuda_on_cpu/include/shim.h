// As much of CUDA as brian2cuda's generated code uses, on one CPU thread. The stand-in nvcc puts it before each file.
#pragma once

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __CUDA_ARCH__ 800

#include "stand_in/memory.h"
#include "stand_in/launch.h"
#include "stand_in/runtime.h"
#include "stand_in/random.h"
#include "stand_in/vectors.h"
