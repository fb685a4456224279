// CasADi's SX virtual machine as an entrant, driven from C++ with its work vectors allocated once.
#include <casadi/casadi.hpp>
#include <optional>

using casadi::SX;
using casadi::SXElem;

inline SXElem larger(const SXElem& a, const SXElem& b) { return fmax(a, b); }
inline SXElem smaller(const SXElem& a, const SXElem& b) { return fmin(a, b); }

// A symbol has no value to branch on, so both sides go into the graph.
template <class Yes, class No> auto if_less(const SXElem& a, double b, Yes yes, No no) {
    const SXElem holds = a < b;
    auto chosen = yes(), other = no();
    for (size_t k = 0; k < chosen.size(); ++k) chosen[k] = if_else(holds, chosen[k], other[k]);
    return chosen;
}

#include "entrant.hpp"
#include "models.hpp"

class Compiled {
    casadi::Function function;
    std::vector<const double*> arguments;
    std::vector<double*> results;
    std::vector<casadi_int> integers;
    Vector reals;

public:
    Compiled(const std::vector<SX>& in, const std::vector<SX>& out)
        : function("f", in, out), arguments(function.sz_arg()), results(function.sz_res()),
          integers(function.sz_iw()), reals(function.sz_w()) {}

    void operator()(std::initializer_list<const double*> in, std::initializer_list<double*> out) {
        std::copy(in.begin(), in.end(), arguments.begin());
        std::copy(out.begin(), out.end(), results.begin());
        if (function(arguments.data(), results.data(), integers.data(), reals.data(), 0))
            throw std::runtime_error("the evaluation failed");
    }
};

class Replay {
    SX input, output, slopes;
    std::optional<Compiled> value_only, with_gradient, product;

public:
    explicit Replay(const Heat& heat) : input(SX::sym("x", heat.recorded.size())) {
        output = models::value(heat.model, input.nonzeros(), heat.size);
        if (heat.optimise) output = cse(output);
        slopes = densify(SX::gradient(output, input));
        with_gradient = Compiled({input}, {output, slopes});
    }

    double primal(const Vector& x) {
        if (!value_only) value_only = Compiled({input}, {output});
        double value;
        (*value_only)({x.data()}, {&value});
        return value;
    }

    double gradient(const Vector& x, Vector& result) {
        double value;
        (*with_gradient)({x.data()}, {&value, result.data()});
        return value;
    }

    void hessian_product(const Vector& x, const Vector& v, Vector& result) {
        if (!product) {
            const SX direction = SX::sym("v", v.size());
            product = Compiled({input, direction}, {densify(jtimes(slopes, input, direction))});
        }
        (*product)({x.data(), v.data()}, {result.data()});
    }
};

int main(int count, char** arguments) { return measure<Replay>(count, arguments); }
