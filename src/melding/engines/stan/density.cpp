// A Stan program's density and gradient, as C functions. It is compiled after stanc's output.
// No constant is dropped from the density, since it may depend on data that are links.

#include <stan/io/validate_dims.hpp>
#include <stan/services/util/create_rng.hpp>

#define EXPORTED extern "C" __attribute__((visibility("default")))

namespace {
using Model = stan::model::model_base;  // In stanc's own class, a variable may hide a method.
using Names = std::vector<std::string>;

// Data that can be changed in place. Arrays are by columns.
struct Data : stan::io::var_context {
  struct Item {
    std::vector<double> values;
    std::vector<size_t> shape;
    bool whole;
  };
  std::map<std::string, Item> items;

  const Item& at(const std::string& name) const {
    static const Item none{};
    return contains_r(name) ? items.at(name) : none;
  }
  bool contains_r(const std::string& name) const { return items.count(name); }
  bool contains_i(const std::string& name) const { return at(name).whole; }
  std::vector<double> vals_r(const std::string& name) const { return at(name).values; }
  std::vector<int> vals_i(const std::string& name) const {
    return std::vector<int>(at(name).values.begin(), at(name).values.end());
  }
  std::vector<std::complex<double>> vals_c(const std::string& name) const {
    throw std::invalid_argument("a merge cannot take the complex data " + name);
  }
  std::vector<size_t> dims_r(const std::string& name) const { return at(name).shape; }
  std::vector<size_t> dims_i(const std::string& name) const { return at(name).shape; }
  void names_r(Names&) const {}
  void names_i(Names&) const {}
  void validate_dims(const std::string& stage, const std::string& name, const std::string& type,
                     const std::vector<size_t>& shape) const {
    const bool empty = std::count(shape.begin(), shape.end(), 0);
    if (!(empty && at(name).values.empty())) stan::io::validate_dims(*this, stage, name, type, shape);
  }
};

struct Program {
  Data data;
  std::vector<double*> places;  // Where each element of the merge's vector goes.
  std::vector<double*> linked;  // Those that are data.
  Eigen::VectorXd parameters;
  // A refused offer returns to the data before it, so two instances are kept.
  std::pair<std::vector<double>, std::unique_ptr<Model>> now, before;
  std::string text;

  Model& at(const double* x) {
    for (size_t i = 0; i < places.size(); ++i) *places[i] = x[i];
    std::vector<double> key;
    key.reserve(linked.size());
    for (double* cell : linked) key.push_back(*cell);
    if (!now.second || key != now.first) {
      if (!before.second || key != before.first) before = {key, std::make_unique<stan_model>(data, 1)};
      std::swap(now, before);
    }
    if (!places.empty() && now.second->num_params_r() != parameters.size())
      throw std::invalid_argument("a link changes the number of parameters");
    return *now.second;
  }

  // As in Stan's own samplers, a domain error is a density of zero, and any other is a fault.
  template <typename Work>
  double guarded(Work work) {
    try {
      return work();
    } catch (const std::domain_error& error) {
      text = error.what();
      return -INFINITY;
    } catch (const std::exception& error) {
      text = error.what();
      return NAN;
    }
  }
};
}  // namespace

EXPORTED Program* create() { return new Program; }
EXPORTED void destroy(Program* p) { delete p; }
EXPORTED const char* text(Program* p) { return p->text.c_str(); }

EXPORTED void put(Program* p, const char* name, double* values, int64_t size, int64_t* shape,
                  int64_t rank, int64_t whole) {
  p->data.items[name] = {{values, values + size}, {shape, shape + rank}, whole != 0};
  p->now = {}, p->before = {};
}

// Leaves in `text` the unconstrained parameters, then a line with each variable's name and shape.
EXPORTED double describe(Program* p) {
  return p->guarded([&] {
    Model& model = p->at(nullptr);
    Names names, free;
    std::vector<std::vector<size_t>> shapes;
    model.get_param_names(names), model.get_dims(shapes);
    model.unconstrained_param_names(free, false, false);
    p->parameters = Eigen::VectorXd::Zero(model.num_params_r());
    p->text = "";
    for (auto& name : free) p->text += name + " ";
    for (size_t i = 0; i < names.size(); ++i) {
      p->text += "\n" + names[i];
      for (size_t length : shapes[i]) p->text += " " + std::to_string(length);
    }
    return 0.0;
  });
}

// The next element of the vector is one of the data `name`, or with no name a parameter.
EXPORTED void place(Program* p, const char* name, int64_t index) {
  p->places.push_back(*name ? &p->data.items.at(name).values.at(index) : &p->parameters[index]);
  if (*name) p->linked.push_back(p->places.back());
}

EXPORTED double density(Program* p, double* x, double*) {
  return p->guarded([&] { return p->at(x).log_prob_jacobian(p->parameters, nullptr); });
}

// The same, but NaN only for a fault, whose message is then in `text`.
EXPORTED double trial(Program* p, double* x) {
  return p->guarded([&] { return std::fmax(p->at(x).log_prob_jacobian(p->parameters, nullptr), -INFINITY); });
}

// `out` gets a value for each element of the vector that is a parameter.
EXPORTED double gradient(Program* p, double* x, double* out) {
  static thread_local stan::math::ChainableStack stack;
  return p->guarded([&] {
    Model& model = p->at(x);
    stan::math::nested_rev_autodiff scope;
    Eigen::Matrix<stan::math::var, -1, 1> parameters = p->parameters;
    stan::math::var total = model.log_prob_propto_jacobian(parameters, nullptr);
    total.grad();
    for (size_t i = 0; i < p->places.size(); ++i) {
      const ptrdiff_t index = p->places[i] - p->parameters.data();
      out[i] = 0 <= index && index < parameters.size() ? parameters[index].adj() : 0;
    }
    return total.val();
  });
}

// For each row of `x`, the program's variables: all, or just its parameters. What fails is NaN.
EXPORTED double variables(Program* p, double* x, int64_t rows, double* out, int64_t width,
                          int64_t all, int64_t seed) {
  auto rng = stan::services::util::create_rng(seed, 1);
  for (int64_t row = 0; row < rows; ++row) {
    Eigen::VectorXd values;
    p->guarded([&] {
      p->at(x + row * p->places.size()).write_array(rng, p->parameters, values, all, all, nullptr);
      return 0.0;
    });
    std::copy_n(values.data(), std::min<int64_t>(values.size(), width), out + row * width);
  }
  return 0;
}

EXPORTED double unconstrain(Program* p, double* values, int64_t size, double* out) {
  return p->guarded([&] {
    Eigen::VectorXd free;
    p->now.second->unconstrain_array(Eigen::VectorXd(Eigen::Map<Eigen::VectorXd>(values, size)), free);
    std::copy(free.data(), free.data() + free.size(), out);
    return 0.0;
  });
}
