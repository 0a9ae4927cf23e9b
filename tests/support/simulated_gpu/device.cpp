// This is the part of the simulated device that torch takes only from C++: its memory, its guard and its generators.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <mutex>
#include <unordered_set>

namespace {

using namespace c10;

const Device kDevice(DeviceType::PrivateUse1, 0);
const DispatchKeySet kKeys(DispatchKey::PrivateUse1);

// A larger block is left untouched, since some tests allocate gigabytes and read only a few rows.
constexpr size_t kLargestPoisonedBlock = 64 << 20;

// New memory reads as NaN in every floating type, so a read before the first write shows in the result.
struct DeviceMemory : Allocator {
  DataPtr allocate(size_t bytes) override {
    void* data = alloc_cpu(bytes);
    if (data && bytes <= kLargestPoisonedBlock) std::memset(data, 0xFF, bytes);
    return {data, data, free_cpu, kDevice};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

// This is plain host memory, whose blocks are remembered.
struct PinnedMemory : Allocator {
  static inline std::mutex mutex;
  static inline auto& blocks = *new std::unordered_set<const void*>;  // Tensors may outlive a static set.

  static void release(void* data) {
    std::lock_guard lock(mutex);
    blocks.erase(data);
    free_cpu(data);
  }
  static bool holds(const void* data) {
    std::lock_guard lock(mutex);
    return blocks.count(data);
  }
  DataPtr allocate(size_t bytes) override {
    void* data = alloc_cpu(bytes);
    std::lock_guard lock(mutex);
    if (data) blocks.insert(data);
    return {data, data, release, Device(DeviceType::CPU)};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

DeviceMemory device_memory;
PinnedMemory pinned_memory;

struct DeviceGenerator : at::CPUGeneratorImpl {
  DeviceGenerator() {
    device_ = kDevice;
    key_set_ = kKeys;
  }
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isPinnedPtr(const void* data) const override { return PinnedMemory::holds(data); }
  Allocator* getPinnedMemoryAllocator() const override { return &pinned_memory; }
  at::Generator getNewGenerator(DeviceIndex) const override { return at::make_generator<DeviceGenerator>(); }
};

// There is one device with one stream, and its work is done by the time that a call returns.
struct Guard : impl::NoOpDeviceGuardImpl<DeviceType::PrivateUse1> {
  Device getDevice() const override { return kDevice; }
  Device exchangeDevice(Device) const override { return kDevice; }
  Stream getDefaultStream(Device) const override { return Stream(Stream::DEFAULT, kDevice); }
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, kDevice); }
  Stream exchangeStream(Stream) const noexcept override { return Stream(Stream::DEFAULT, kDevice); }
  void record(void**, const Stream&, DeviceIndex, EventFlag) const override {}
  void block(void*, const Stream&) const override {}
};

using Dtype = std::optional<ScalarType>;
using Format = std::optional<MemoryFormat>;

at::Tensor empty(IntArrayRef size, Dtype dtype, std::optional<Layout>, std::optional<Device>, std::optional<bool>,
                 Format format) {
  return at::detail::empty_generic(size, &device_memory, kKeys, dtype_or_default(dtype), format);
}

at::Tensor empty_strided(IntArrayRef size, IntArrayRef stride, Dtype dtype, std::optional<Layout>,
                         std::optional<Device>, std::optional<bool>) {
  return at::detail::empty_strided_generic(size, stride, &device_memory, kKeys, dtype_or_default(dtype));
}

// Returns a tensor on the same memory that belongs to the other of the two devices.
at::Tensor on_the_other_side(const at::Tensor& tensor) {
  const bool to_the_device = tensor.is_cpu();
  auto* owner = new Storage(tensor.storage());
  auto release = [](void* storage) { delete static_cast<Storage*>(storage); };
  DataPtr data(owner->mutable_data(), owner, release, to_the_device ? kDevice : Device(DeviceType::CPU));

  Allocator* allocator = to_the_device ? &device_memory : nullptr;
  Storage storage(Storage::use_byte_size_t(), owner->nbytes(), std::move(data), allocator, to_the_device);
  auto keys = to_the_device ? kKeys : DispatchKeySet(DispatchKey::CPU);
  auto alias = at::detail::make_tensor<TensorImpl>(std::move(storage), keys, tensor.dtype());
  alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  return alias;
}

// The CPU's code for these operators changes only a tensor's shape and storage, and so serves any device.
void as_on_the_cpu(const OperatorHandle& op, Stack* stack) {
  op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
}

}  // namespace

TORCH_LIBRARY(simulated_gpu, library) {
  SetAllocator(DeviceType::PrivateUse1, &device_memory);
  impl::registerDeviceGuard(DeviceType::PrivateUse1, new Guard);
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  library.def("on_the_other_side", on_the_other_side);
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  for (const char* name : {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex",
                           "resize_", "set_.source_Storage", "set_.source_Storage_storage_offset",
                           "set_.source_Tensor"}) {
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<as_on_the_cpu>());
  }
}
