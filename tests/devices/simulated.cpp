// An accelerator that is simulated in the host's memory, as torch's spare device type.
//
// Its arithmetic is the CPU's. Like CUDA, it refuses a CPU tensor or generator beside its own. It
// counts what would take a GPU's time: "launches", and "reads" that wait for the device.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <set>
#include <unordered_map>

namespace {
using at::IntArrayRef, at::Tensor, std::optional;

constexpr auto TYPE = c10::DeviceType::PrivateUse1;
const c10::Device ONLY_DEVICE{TYPE, 0};
const c10::DispatchKeySet KEY{c10::DispatchKey::PrivateUse1};

// ---- Counting. One thread at a time uses the device.

std::unordered_map<std::string, int64_t> tally;
// CUDA must wait for these, to learn the result or its size.
const std::set<std::string> WAITING{"aten::_unique2", "aten::bincount",      "aten::equal",
                                    "aten::nonzero",  "aten::masked_select", "aten::unique_dim"};

// Lasts while the CPU does an operation's work, whose own copies and calls do not count.
class Emulating {
 public:
  static inline thread_local int nesting = 0;
  Emulating() { ++nesting; }
  ~Emulating() { --nesting; }

 private:
  c10::impl::ExcludeDispatchKeyGuard unseen_by_python{c10::python_ks};
};

void count(const std::string& event) { tally[event] += Emulating::nesting == 0; }

// ---- Memory

struct HostAllocator : c10::Allocator {
  c10::DataPtr allocate(size_t size) override {
    void* address = c10::alloc_cpu(size);
    return {address, address, c10::free_cpu, ONLY_DEVICE};
  }
  void copy_data(void* target, const void* source, size_t size) const override {
    default_copy_data(target, source, size);
  }
} allocator;

Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.scalar_type());
}

Tensor empty(IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>,
             optional<at::Device>, optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEY, c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<at::Device>, optional<bool>) {
  const auto type = c10::dtype_or_default(dtype);
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEY, type);
}

// Only outputs are resized, so their old values need not be kept.
const Tensor& resize(const Tensor& tensor, IntArrayRef sizes, optional<at::MemoryFormat> format) {
  if (tensor.sizes() != sizes) {
    const Tensor fresh = empty(sizes, tensor.scalar_type(), {}, {}, {}, format);
    tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(fresh.storage());
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, fresh.strides(), 0);
  }
  return tensor;
}

Tensor& place_in(Tensor& tensor, at::Storage storage, int64_t offset, IntArrayRef sizes,
                 IntArrayRef strides) {
  auto& inner = *tensor.unsafeGetTensorImpl();
  inner.set_storage_keep_dtype(std::move(storage));
  inner.set_sizes_contiguous(sizes);
  inner.set_sizes_and_strides(sizes, strides.empty() ? inner.strides().vec() : strides.vec(), offset);
  return tensor;
}

Tensor& cover(Tensor& tensor, at::Storage storage) {
  const int64_t length = storage.nbytes() / tensor.element_size();
  return place_in(tensor, storage, 0, {length}, {1});
}

Tensor copy(const Tensor& source, const Tensor& target, bool) {
  if (target.numel()) {
    count(target.is_cpu() ? "reads" : "launches");
    const Emulating emulating;
    on_host(target).copy_(on_host(source));
  }
  return target;
}

Tensor copy_resizing(const Tensor& source, const Tensor& target) {
  return copy(source, target.resize_(source.sizes()), false);
}

at::Scalar item(const Tensor& tensor) {
  count("reads");
  const Emulating emulating;
  return on_host(tensor).item();
}

// ---- Random numbers

struct WrappedGenerator : c10::GeneratorImpl {
  at::Generator of_host;

  explicit WrappedGenerator(at::Generator wrapped)
      : GeneratorImpl(ONLY_DEVICE, KEY), of_host(std::move(wrapped)) {}
  c10::GeneratorImpl& host() const { return *of_host.unsafeGetGeneratorImpl(); }

  uint64_t seed() override { return host().seed(); }
  uint64_t current_seed() const override { return host().current_seed(); }
  void set_current_seed(uint64_t value) override { host().set_current_seed(value); }
  uint64_t get_offset() const override { return host().get_offset(); }
  void set_offset(uint64_t value) override { host().set_offset(value); }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override { return host().get_state(); }
  void set_state(const c10::TensorImpl& value) override { host().set_state(value); }
  WrappedGenerator* clone_impl() const override { return new WrappedGenerator(of_host.clone()); }
};

struct Runtime : at::PrivateUse1HooksInterface {
  bool isAvailable() const override { return true; }
  bool isBuilt() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  at::Generator getNewGenerator(c10::DeviceIndex) const override {
    return at::make_generator<WrappedGenerator>(at::detail::createCPUGenerator());
  }
};

// There is one device, and all of its work is done by the time that a call returns.
struct SingleDevice : c10::impl::NoOpDeviceGuardImpl<TYPE> {
  c10::Device getDevice() const override { return ONLY_DEVICE; }
  c10::Device exchangeDevice(c10::Device) const override { return ONLY_DEVICE; }
  c10::Stream getStream(c10::Device) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, ONLY_DEVICE);
  }
  c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(ONLY_DEVICE); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

// ---- All other operations

void refuse_if_on_host(const Tensor& tensor, const std::string& name) {
  const bool is_scalar = !tensor.defined() || tensor.dim() == 0;
  TORCH_CHECK(Emulating::nesting || is_scalar || !tensor.is_cpu(),
              "Expected all tensors to be on the same device, but ", name, " got one on the CPU");
}

void emulate(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::string& name = op.schema().name();
  bool waits = WAITING.count(name);
  for (auto at = stack->end() - op.schema().arguments().size(); at != stack->end(); ++at) {
    if (at->isTensor()) {
      refuse_if_on_host(at->toTensor(), name);
    } else if (at->isTensorList()) {
      for (const Tensor& tensor : at->toTensorVector()) refuse_if_on_host(tensor, name);
    } else if (at->isOptionalTensorList()) {  // indices, which may be on the CPU
      for (const auto& index : at->toOptionalTensorVector())
        waits |= index && index->defined() && index->scalar_type() == at::kBool;
    } else if (at->isGenerator()) {
      const at::Generator generator = at->toGenerator();
      TORCH_CHECK(generator.device().type() == TYPE, name, " got a generator of the CPU");
      *at = generator.get<WrappedGenerator>()->of_host;
    }
  }
  count("launches");
  count(op.schema().overload_name().empty() ? name : name + "." + op.schema().overload_name());
  if (waits) count("reads");
  const Emulating emulating;
  at::native::cpu_fallback(op, stack);
}

torch::CppFunction emulated() { return torch::CppFunction::makeFromBoxedFunction<emulate>(); }

const bool IS_REGISTERED = [] {
  c10::SetAllocator(TYPE, &allocator);
  at::RegisterPrivateUse1HooksInterface(new Runtime);
  c10::impl::DeviceGuardImplRegistrar(TYPE, new SingleDevice);
  return true;
}();
}  // namespace

TORCH_LIBRARY_IMPL(_, PrivateUse1, all) { all.fallback(emulated()); }

TORCH_LIBRARY_IMPL(aten, PrivateUse1, aten) {
  aten.impl("empty.memory_format", empty);
  aten.impl("empty_strided", empty_strided);
  aten.impl("resize_", resize);
  aten.impl("set_.source_Storage", cover);
  aten.impl("set_.source_Storage_storage_offset", place_in);
  aten.impl("_copy_from", copy);
  aten.impl("_copy_from_and_resize", copy_resizing);
  aten.impl("_local_scalar_dense", item);
  // Views only describe memory.
  aten.impl("_reshape_alias", at::native::_reshape_alias);
  aten.impl("as_strided", at::native::as_strided_tensorimpl);
  aten.impl("unfold", at::native::unfold);
  aten.impl("view", [](const Tensor& base, IntArrayRef sizes) { return at::native::view(base, sizes); });
  // torch's generic forms of these need a kernel for each device.
  for (const char* name : {"_linalg_svd", "_linalg_svd.U", "abs.out", "index.Tensor"})
    aten.impl(name, emulated());
}

// Returns the count of "launches", of "reads", or of an operator such as "aten::median.dim".
extern "C" int64_t count_of(const char* event) { return tally[event]; }
