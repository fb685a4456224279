// ADOL-C as an entrant, with its tape and Taylor stack in memory.
#include <adolc/adolc.h>
#include <malloc.h>

inline adouble larger(const badouble& a, const badouble& b) { return fmax(a, b); }
inline adouble smaller(const badouble& a, const badouble& b) { return fmin(a, b); }

template <class Yes, class No> auto if_less(const adouble& a, double b, Yes yes, No no) { return a < b ? yes() : no(); }

#include "entrant.hpp"
#include "models.hpp"

class Replay {
    static constexpr short tag = 1;
    // Elements in each buffer. Pages that are never touched cost nothing.
    static constexpr unsigned buffer = 50'000'000;

    static void require(int status) {
        if (status < 0) throw std::runtime_error("a branch went the other way");
    }

public:
    explicit Replay(const Heat& heat) {
        trace_on(tag, 0, buffer, buffer, buffer, buffer);
        {
            std::vector<adouble> x(heat.recorded.size());
            for (size_t i = 0; i < x.size(); ++i) x[i] <<= heat.recorded[i];
            double value;
            models::value(heat.model, x, heat.size) >>= value;
        }
        trace_off();
        size_t sizes[STAT_SIZE];
        tapestats(tag, sizes);
        // A Hessian-vector product keeps two Taylor coefficients for each entry of the stack.
        if (sizes[OP_FILE_ACCESS] || sizes[LOC_FILE_ACCESS] || sizes[VAL_FILE_ACCESS] || 2 * sizes[TAY_STACK_SIZE] > buffer)
            throw std::runtime_error("the tape does not fit its buffers");
    }

    ~Replay() { removeTape(tag, ADOLC_REMOVE_COMPLETELY); }

    double primal(const Vector& x, int keep = 0) {
        double value;
        require(zos_forward(tag, 1, x.size(), keep, x.data(), &value));
        return value;
    }

    // These are the two sweeps of ADOL-C's gradient(), which does not return the value.
    double gradient(const Vector& x, Vector& result) {
        double value = primal(x, 1), weight = 1.0;
        require(fos_reverse(tag, 1, x.size(), &weight, result.data()));
        return value;
    }

    void hessian_product(const Vector& x, const Vector& v, Vector& result) {
        require(hess_vec(tag, x.size(), const_cast<double*>(x.data()), const_cast<double*>(v.data()), result.data()));
    }
};

int main(int count, char** arguments) {
    // ADOL-C allocates its Taylor stack anew for each gradient. If malloc returned those pages to
    // the system, faulting them back in would double the time.
    mallopt(M_MMAP_MAX, 0);
    mallopt(M_TRIM_THRESHOLD, -1);
    return measure<Replay>(count, arguments);
}
