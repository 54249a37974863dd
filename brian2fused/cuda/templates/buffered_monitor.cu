{# An event monitor that does not ask the card for the number of events at every step.

   The card keeps the length of the record, in two places that take turns as the old and the new one. Now and then the
   host reads it, and makes room for all that can happen until it looks again. Between runs the host has it. #}
{# USES_VARIABLES { N, count, _source_start, _source_stop } #}
{# WRITES_TO_READ_ONLY_VARIABLES { N, count } #}
{% extends 'common_group.cu' %}

{% block extra_kernel_parameters %}
    int* _lengths,
    int _turn,
    {% for name, variable in record_variables | dictsort %}
    {{c_data_type(variable.dtype)}}* _record_{{name}},
    {% endfor %}
{% endblock %}

{% block kernel_maincode %}
    {% set events = get_array_name(eventspace_variable) %}
    const int _count = {{events}}[_N], _place = _lengths[_turn] + _idx;
    if (_idx == 0) _lengths[1 - _turn] = _place + _count;
    if (_idx >= _count) return;
    _idx = _vectorisation_idx = {{events}}[_idx];

    {{scalar_code|autoindent}}
    {
        {{vector_code|autoindent}}
        {% for name, variable in record_variables | dictsort %}
        _record_{{name}}[_place] = _to_record_{{name}};
        {% endfor %}
    }
    {{count}}[_idx]++;
{% endblock %}

{% block extra_kernel_definitions %}
static int* _lengths_{{codeobj_name}} = NULL;
static long long _calls_{{codeobj_name}} = 0;

void _resize_{{codeobj_name}}(const int room)
{
    using namespace brian;

    int& length = _array_{{owner.name}}_N[0];
    if (_lengths_{{codeobj_name}} == NULL)
    {
        CUDA_SAFE_CALL(cudaMalloc((void**)&_lengths_{{codeobj_name}}, 2*sizeof(int)));
    }
    int* const latest = _lengths_{{codeobj_name}} + _calls_{{codeobj_name}} % 2;
    if (_calls_{{codeobj_name}} == 0)
    {
        CUDA_SAFE_CALL(cudaMemcpy(latest, &length, sizeof(int), cudaMemcpyHostToDevice));
    }
    else
    {
        CUDA_SAFE_CALL(cudaMemcpy(&length, latest, sizeof(int), cudaMemcpyDeviceToHost));
    }
    if (room == 0) _calls_{{codeobj_name}} = 0;  // the run is over
    {% for name, variable in record_variables | dictsort %}
    THRUST_CHECK_ERROR({{get_array_name(variable, access_data=False, prefix='dev')}}.resize(length + room));
    {% endfor %}
}
{% endblock %}

{% block define_N %}
    const int _N = {{source_size}};
{% endblock %}

{% block profiling_start %}
    if (_calls_{{codeobj_name}} % {{steps_ahead}} == 0) _resize_{{codeobj_name}}({{steps_ahead*source_size}});
    {{super()}}
{% endblock %}

{% block extra_host_parameters %}
    _lengths_{{codeobj_name}},
    int(_calls_{{codeobj_name}}++ % 2),
    {% for name, variable in record_variables | dictsort %}
    thrust::raw_pointer_cast(&{{get_array_name(variable, access_data=False, prefix='dev')}}[0]),
    {% endfor %}
{% endblock %}

{% block extra_functions_h %}
void _resize_{{codeobj_name}}(int room);
{% endblock %}
