// Thrust's vectors, and the algorithms with which brian2cuda sorts delays on the host.
#pragma once
#include <algorithm>
#include <numeric>
#include <tuple>
#include <vector>

#include "memory.h"

namespace thrust {

using std::pair;

template <class T> T* raw_pointer_cast(T* pointer) { return pointer; }

template <class T>
struct device_vector {
    struct Element {
        T* address;
        T* operator&() { return address; }
        void operator=(T value) { cudaMemcpy(address, &value, sizeof value, cudaMemcpyHostToDevice); }
    };
    T* values = nullptr;
    size_t length = 0, capacity = 0;

    size_t size() const { return length; }
    T* data() { return values; }
    Element operator[](size_t k) { return {values + k}; }
    void clear() { length = 0; }
    void shrink_to_fit() {}
    void swap(device_vector& other) { std::swap(*this, other); }

    __attribute__((noipa)) void resize(size_t wanted) {
        if (wanted > capacity) {
            T* old = values;
            capacity = std::max(wanted, 2 * capacity);
            cudaMalloc(&values, capacity * sizeof(T));
            if (length) memcpy(values, old, length * sizeof(T));
        }
        if (wanted > length) memset(values + length, 0, (wanted - length) * sizeof(T));
        length = wanted;
    }
    void push_back(T value) {
        resize(length + 1);
        (*this)[length - 1] = value;
    }
    void operator=(const std::vector<T>& host) {
        resize(host.size());
        cudaMemcpy(values, host.data(), length * sizeof(T), cudaMemcpyHostToDevice);
    }
};

template <class T>
struct host_vector : std::vector<T> {
    using std::vector<T>::vector;
    void operator=(const device_vector<T>& device) {
        this->resize(device.length);
        cudaMemcpy(this->data(), device.values, device.length * sizeof(T), cudaMemcpyDeviceToHost);
    }
};

template <class Iterator> void sequence(Iterator first, Iterator last) { std::iota(first, last, 0); }

template <class Keys, class Values>
void sort_by_key(Keys first, Keys last, Values values) {
    std::vector<std::pair<typename Keys::value_type, typename Values::value_type>> pairs;
    for (long k = 0; k < last - first; k++) pairs.emplace_back(first[k], values[k]);
    std::stable_sort(pairs.begin(), pairs.end(), [](auto a, auto b) { return a.first < b.first; });
    for (long k = 0; k < last - first; k++) std::tie(first[k], values[k]) = pairs[k];
}

template <class Keys, class Values>
pair<Keys, Values> unique_by_key(Keys first, Keys last, Values values) {
    long kept = 0;
    for (long k = 0; k < last - first; k++) {
        if (kept == 0 || first[k] != first[kept - 1]) {
            first[kept] = first[k];
            values[kept++] = values[k];
        }
    }
    return {first + kept, values + kept};
}

}  // namespace thrust
