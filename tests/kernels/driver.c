/* A libcuda with no GPU behind it. It accepts every call, and keeps the arguments of a launch. */
#include <stdint.h>
#include <string.h>

int capability = 80;
int n_launches;
int n_arguments;           /* The test sets these two before a launch, from the kernel's PTX. */
int sizes[64];
uint64_t arguments[64];

int cuLaunchKernelEx(void *config, void *function, void **given, void **extra) {
  for (int index = 0; index < n_arguments; index++) {
    arguments[index] = 0;
    memcpy(&arguments[index], given[index], sizes[index]);
  }
  n_launches++;
  return 0;
}

/* Any address is its own address on the device. */
int cuPointerGetAttribute(uint64_t *out, int attribute, uint64_t address) {
  *out = address;
  return 0;
}

int cuDeviceGetAttribute(int *out, int attribute, int device) {
  *out = capability >= 90 ? 232448 : 166912; /* Only the most shared memory is ever used. */
  return 0;
}

int cuFuncGetAttribute(int *out, int attribute, void *function) {
  *out = attribute == 0 ? 1024 : 0; /* The most threads in a block. */
  return 0;
}

#define HANDLE(name) int name(void **out) { *out = &capability; return 0; }
HANDLE(cuCtxGetCurrent) HANDLE(cuDevicePrimaryCtxRetain)
HANDLE(cuModuleLoadData) HANDLE(cuModuleGetFunction)

#define ZERO(name) int name(int *out) { *out = 0; return 0; }
ZERO(cuDeviceGet) ZERO(cuCtxGetDevice) ZERO(cuDeviceGetCount) ZERO(cuDriverGetVersion)

#define NOTHING(name) int name() { return 0; }
NOTHING(cuInit) NOTHING(cuCtxSetCurrent) NOTHING(cuCtxGetLimit) NOTHING(cuCtxSetLimit)
NOTHING(cuFuncSetAttribute) NOTHING(cuFuncSetCacheConfig) NOTHING(cuGetErrorString)
NOTHING(cuModuleUnload) NOTHING(cuStreamIsCapturing)
