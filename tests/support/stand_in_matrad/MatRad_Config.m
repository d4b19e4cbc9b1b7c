classdef MatRad_Config < handle
% Labels each message, so that a test sees which way it came.
    properties
        logLevel = 3;
        disableGUI = true;
        isOctave = true;
        defaults = struct('bioModel',struct('photons','none','protons','constRBE'));
    end
    methods
        function dispInfo(~,varargin)
            fprintf('[info] %s',sprintf(varargin{:}));
        end
        function dispWarning(~,varargin)
            fprintf('[warning] %s\n',sprintf(varargin{:}));
        end
        function dispError(~,varargin)
            error('matRad:Error','[error] %s',sprintf(varargin{:}));
        end
    end
    methods (Static)
        function config = instance()
            config = MatRad_Config();
        end
    end
end
