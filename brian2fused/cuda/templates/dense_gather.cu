{# One thread for each value of the target. It finds its synapses by arithmetic, and adds them up in order. #}
{# USES_VARIABLES { N } #}
{% extends 'common_group.cu' %}

{% block kernel_maincode %}
    {{scalar_code|autoindent}}

    {{c_data_type(target.dtype)}} _total = 0;
    for (int _k = 0; _k < {{terms}}; _k++)
    {
        const int _copy = {{copy}}, _i = {{i}}, _j = {{j}};
        const int _dense_pre = _copy*{{pre}} + _i;
        const int _dense_post = _copy*{{post}} + _j;
        const int _dense_weight = _i*{{post}} + _j;
        const size_t _dense_copy = size_t(_copy)*{{pre*post}} + _dense_weight;
        {{vector_code|autoindent}}
        _total += _synaptic_var;
    }
    {{get_array_name(target)}}[_idx] = _total;
{% endblock %}
